//go:build wasip1

package remaphore

import (
	"runtime"
	"strconv"
	"strings"

	"remaphore/log"
)

// The path of the policy's module, with which the names of its files begin. The build sets it.
var policyModule string

// reportPanic logs the trace of a panic that is being recovered, and gives its place and cause.
func reportPanic(value any) string {
	report := "panicked" + place() + ": " + describe(value)
	log.Error(report)
	trace := make([]byte, 16<<10)
	for line := range strings.Lines(string(trace[:runtime.Stack(trace, false)])) {
		log.Error(strings.TrimSpace(line))
	}
	return report
}

// place is the innermost line of the author's own.
func place() string {
	callers := make([]uintptr, 256)
	frames := runtime.CallersFrames(callers[:runtime.Callers(0, callers)])
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		if file, found := strings.CutPrefix(frame.File, policyModule+"/"); found {
			return " at " + file + ":" + strconv.Itoa(frame.Line)
		}
	}
	return ""
}

// describe does without fmt, which every policy would then have to compile and start.
func describe(value any) string {
	switch value := value.(type) {
	case error:
		return value.Error()
	case interface{ String() string }:
		return value.String()
	case string:
		return value
	case int:
		return strconv.Itoa(value)
	}
	return "a value that is neither an error nor text"
}
