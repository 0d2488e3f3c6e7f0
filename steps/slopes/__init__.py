"""What random slopes plug into the engine: groups with any number of correlated effects.

The method is that of `groups`, whose code is written out for two intercepts and is quicker for those.
"""
