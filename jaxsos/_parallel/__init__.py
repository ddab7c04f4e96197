"""Many runs, spread over cores, devices and processes.

An eager `minimize` starts at `dispatch.py`. It hands out *chunks*, or runs that share one compiled call, to
*workers*, which are a thread each. A chunk advances in *slices* of a few seconds at most, so that Ctrl-C can
stop it. Under a JAX transformation there are no threads, and `traced.py` takes over.
"""
