//go:build wasip1 && remaphore_http

package remaphore

// The build sets the tag only for a policy that imports net/http, which is large.
import _ "remaphore/internal/wasihttp"
