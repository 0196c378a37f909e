"""The owner of sandboxes: guests, the warm pool, execs and files."""

import warnings

# asyncssh names DSA's types as it is imported. No DSA key is ever used here.
warnings.filterwarnings("ignore", message="DSA is deprecated", module="asyncssh")
