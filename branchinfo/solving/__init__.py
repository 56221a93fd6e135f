"""From a program and a method to a result: options, stages, penalties and progress.

To follow the default method, read `sequences` (its stages), `conditions` (when each runs),
`pipeline` (how they are chained), `stage` (one run) and `gate` (how the certificate judges it).
"""
