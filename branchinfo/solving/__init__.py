"""From a program and a method to a result: options, stages, penalties and progress."""
