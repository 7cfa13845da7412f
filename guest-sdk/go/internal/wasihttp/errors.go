//go:build wasip1

package wasihttp

import (
	"errors"
	"io"
	"strings"

	"remaphore/internal/host"
)

// The cases of wasi:http's error-code, in order.
var codes = [...]string{
	"DNS timeout", "DNS error", "destination not found", "destination unavailable", "destination IP prohibited",
	"destination IP unroutable", "connection refused", "connection terminated", "connection timeout",
	"connection read timeout", "connection write timeout", "connection limit reached", "TLS protocol error",
	"TLS certificate error", "TLS alert received", "request denied", "request length required",
	"request body of the wrong size", "request method invalid", "request URI invalid", "request URI too long",
	"request headers too large", "request header too large", "request trailers too large", "request trailer too large",
	"response incomplete", "response headers too large", "response header too large",
	"response body of the wrong size", "response trailers too large", "response trailer too large",
	"response transfer coding unknown", "response content coding unknown", "response timeout", "upgrade failed",
	"HTTP protocol error", "loop detected", "configuration error", "internal error",
}

type requestError string

func (e requestError) Error() string { return string(e) }
func (e requestError) Timeout() bool { return strings.HasSuffix(string(e), " timeout") }

func codeError(result *host.Result, at uint32) error {
	text := codes[result.U8(at)]
	if text == "request denied" {
		return host.Denied("denied: a request needs its origin in the grant `http`, and works only during `handle`")
	}
	if text == "internal error" && result.U8(at+8) != 0 {
		text = result.Text(at + 12)
	}
	return requestError(text)
}

// streamError also drops the error's handle.
func streamError(result *host.Result, at uint32) error {
	const closed = 1
	if result.U8(at) == closed {
		return io.EOF
	}
	failure := result.U32(at + 4)
	defer dropError(failure)
	return host.Call(func(result *host.Result) error {
		if errorCode(failure, result); result.U8(0) != 0 {
			return codeError(result, 8)
		}
		return errors.New("the connection failed")
	})
}
