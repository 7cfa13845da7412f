//go:build wasip1

// Package wasihttp has the host make net/http's requests, through wasi:http.
package wasihttp

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"remaphore/internal/host"
)

// roundTrip is what the build puts behind every http.Transport.
func roundTrip(request *http.Request) (*http.Response, error) {
	hasBody := request.Body != nil && request.Body != http.NoBody
	if hasBody {
		defer request.Body.Close()
	}
	ctx := request.Context()
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	outgoing, err := head(request, hasBody)
	if err != nil {
		return nil, err
	}
	body := child(requestBody, outgoing)
	var future uint32
	err = host.Call(func(result *host.Result) error {
		if startRequest(outgoing, false, 0, result); result.U8(0) != 0 {
			return codeError(result, 8)
		}
		future = result.U32(8)
		return nil
	})
	if err != nil {
		dropOutgoingBody(body)
		return nil, err
	}
	defer dropFuture(future)
	if hasBody {
		err = upload(ctx, body, request.Body, request.ContentLength)
	}
	if err != nil {
		dropOutgoingBody(body)
	} else {
		host.Call(func(result *host.Result) bool { finishBody(body, false, 0, result); return true })
	}
	// When the other side stops reading, its answer says why.
	if err != nil && err != errStopped {
		return nil, err
	}
	if err := wait(ctx, subscribeFuture(future)); err != nil {
		return nil, err
	}
	var incoming uint32
	err = host.Call(func(result *host.Result) error {
		if getFuture(future, result); result.U8(16) != 0 {
			return codeError(result, 24)
		}
		incoming = result.U32(24)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return response(request, incoming), nil
}

func head(request *http.Request, hasBody bool) (uint32, error) {
	url, method := request.URL, cmp.Or(request.Method, "GET")
	if url == nil {
		return 0, errors.New("the request has no URL")
	}
	scheme, known := map[string]uint32{"http": 0, "https": 1}[url.Scheme]
	if !known {
		return 0, fmt.Errorf("unsupported protocol scheme %q", url.Scheme)
	}
	if request.Host != "" && request.Host != url.Host {
		return 0, errors.New("a policy cannot send a Host other than its URL's")
	}
	if err := host.CheckText("the request's method or URL", method+" "+url.Host+url.RequestURI()); err != nil {
		return 0, err
	}
	header := http.Header{}
	for name, values := range request.Header {
		if http.CanonicalHeaderKey(name) != "Content-Length" {
			header[name] = values
		}
	}
	if hasBody && request.ContentLength > 0 {
		header.Set("Content-Length", strconv.FormatInt(request.ContentLength, 10))
	} else if !hasBody && (method == "POST" || method == "PUT" || method == "PATCH") {
		header.Set("Content-Length", "0")
	}
	fields, err := toFields(header)
	if err != nil {
		return 0, err
	}
	const otherMethod = 9
	outgoing := newRequest(fields)
	if setMethod(outgoing, otherMethod, method) || setScheme(outgoing, true, scheme, "") ||
		setAuthority(outgoing, true, url.Host) || setPath(outgoing, true, url.RequestURI()) {
		dropRequest(outgoing)
		return 0, errors.New("the request's method or URL is invalid")
	}
	return outgoing, nil
}

func toFields(header http.Header) (uint32, error) {
	// Headers such as Connection, which are the host's to set.
	const forbidden = 1
	fields := newFields()
	for name, values := range header {
		for _, value := range values {
			var result host.Result
			if appendField(fields, host.Mend(name), value, &result); result.U8(0) != 0 && result.U8(1) != forbidden {
				dropFields(fields)
				return 0, fmt.Errorf("the header %q is invalid", name)
			}
		}
	}
	return fields, nil
}

func response(request *http.Request, incoming uint32) *http.Response {
	status, fields, header := int(responseStatus(incoming)), responseFields(incoming), http.Header{}
	texts := host.Call(func(result *host.Result) []string { fieldEntries(fields, result); return result.Texts(0, 2) })
	dropFields(fields)
	for i := 0; i < len(texts); i += 2 {
		header.Add(texts[i], texts[i+1])
	}
	length, err := strconv.ParseInt(header.Get("Content-Length"), 10, 64)
	if err != nil {
		length = -1
	}
	body := child(responseBody, incoming)
	return &http.Response{
		Status:        strconv.Itoa(status) + " " + http.StatusText(status),
		StatusCode:    status,
		Proto:         "HTTP/1.1",
		ProtoMajor:    1,
		ProtoMinor:    1,
		Header:        header,
		ContentLength: length,
		Request:       request,
		Body:          &download{ctx: request.Context(), response: incoming, body: body, stream: child(incomingStream, body)},
	}
}

// child takes a resource from its parent, which fails only the second time.
func child(take func(uint32, *host.Result), parent uint32) uint32 {
	var result host.Result
	take(parent, &result)
	return result.U32(4)
}
