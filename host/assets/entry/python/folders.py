"""Where componentize-py shows each `--python-path` during the build, in the order that `policy build` gives them."""

ENTRY = "/0/"
PROJECT = "/1/"
PACKAGES = "/2/"
