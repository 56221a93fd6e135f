"""Several starts, for a model with many minima.

Read `search`, which is the loop; `sampling`, which chooses the starts; `minima`, which tells them
apart; and `runs`, which makes one run here or in another process.
"""
