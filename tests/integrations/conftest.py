"""These tests need packages that `make test` does not install. Each file has a make target."""

collect_ignore_glob = ["test_*.py"]  # pytest still runs a file that is named on its command line
