"""`python -m vsi_fenicsx` is the `vsi` command."""

import sys

from vsi_fenicsx.cli import main

sys.exit(main())
