"""jaxra: a batched JAX simulator of random access in crowded massive MIMO cells.

`__init__.pyi` lists the public names. Each is imported on first use, and none changes a JAX setting.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
