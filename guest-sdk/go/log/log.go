// Package log writes to the listener's log, where standard output and standard error go too.
// Past 200 lines or 64 KiB for one message, lines are counted and dropped.
package log

import "remaphore/internal/host"

// Debug logs a line that `remaphorectl policy run` shows, and a listener drops.
func Debug(line string) { host.Log(0, host.Mend(line)) }

// Info logs a line about normal work.
func Info(line string) { host.Log(1, host.Mend(line)) }

// Warn logs a warning.
func Warn(line string) { host.Log(2, host.Mend(line)) }

// Error logs an error. It does not make the policy fail.
func Error(line string) { host.Log(3, host.Mend(line)) }
