module policy

go 1.24

require remaphore v0.0.0

// `remaphorectl policy build` writes the SDK there.
replace remaphore => ./bindings/remaphore
