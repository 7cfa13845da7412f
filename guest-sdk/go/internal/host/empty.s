// With this file, functions with no body compile on any platform, so that go vet and gopls need no settings.
