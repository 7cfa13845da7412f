// Stands in for net/http/roundtrip.go. Every Transport then works, and not only the default one.

package http

import (
	"errors"
	_ "unsafe"
)

//go:linkname hostRoundTrip remaphore/internal/wasihttp.roundTrip
func hostRoundTrip(*Request) (*Response, error)

func (t *Transport) RoundTrip(request *Request) (*Response, error) {
	// To ignore a pinned certificate would be to trust more than the author meant to.
	if tls := t.TLSClientConfig; tls != nil && (tls.RootCAs != nil || tls.ServerName != "" || tls.InsecureSkipVerify ||
		tls.Certificates != nil || tls.GetClientCertificate != nil ||
		tls.VerifyPeerCertificate != nil || tls.VerifyConnection != nil) {
		request.closeBody()
		return nil, errors.New("the host does a policy's TLS, so TLSClientConfig cannot change how certificates are used")
	}
	return hostRoundTrip(request)
}
