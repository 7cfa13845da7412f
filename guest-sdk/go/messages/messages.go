// Package messages sends messages that the host signs. It needs the grant `send`, and works only during handle.
package messages

import (
	"cmp"

	"remaphore/internal/host"
)

// Send queues a message that asks for no reply. Its id is read as -u is, and is random if nil.
// A policy may send a burst of 20 messages, which refills by one every 3 seconds.
func Send[T ~string | ~[]byte](pattern, verb string, id []byte, payload T) error {
	if err := cmp.Or(host.CheckText("the pattern", pattern), host.CheckText("the verb", verb)); err != nil {
		return err
	}
	return host.Do(func(result *host.Result) {
		host.Send(pattern, verb, id != nil, host.List(id), string(payload), result)
	})
}
