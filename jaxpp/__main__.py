"""Lets `python -m jaxpp` stand for the `jaxpp` command."""

from jaxpp.cli.main import main

raise SystemExit(main())
