"""How it is sampled: compiled kernels, and thin PyMC step classes over them."""

SAMPLERS = ("auto", "collapsed", "holmes-held", "nuts")
