module remaphore

go 1.24
