"""The folder `pipeline/`, as a package with a private name.

Many projects have a `pipeline.py` of their own, which Python finds first. So ogam never imports that name.
"""

import os

__path__ = [os.path.join(os.path.dirname(os.path.dirname(__file__)), "pipeline")]
