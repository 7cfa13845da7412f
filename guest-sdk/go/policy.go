// Package remaphore is for writing policies. A policy's main registers its functions, and returns:
//
//	func handle(message remaphore.Message) (string, error) {
//		return "Hello, " + string(message.Payload), nil
//	}
//
//	func main() {
//		remaphore.Handle(handle)
//	}
//
// Each message gets a fresh instance, in which main runs first. If a function returns an error or panics,
// the sender gets the status -1 and the cause.
package remaphore

import (
	"errors"
	"time"
	"unicode/utf8"

	"remaphore/internal/host"
)

// The kinds of error that the host gives, for [errors.Is].
var (
	ErrDenied  = host.ErrDenied  // The manifest does not grant it, or it is not allowed during this call.
	ErrInvalid = host.ErrInvalid // An argument is wrong.
	ErrLimit   = host.ErrLimit   // A bound was reached.
)

// A Message has had its peer, signature, time and verb checked by the host.
type Message struct {
	Verb              string    // What the sender wants, such as "restart".
	Payload           []byte    // Any bytes, which need not be text.
	ID                []byte    // Up to 12 bytes: random, or what the sender's -u stands for.
	Pattern           string    // The destination pattern that it was sent to, such as "**".
	SenderKey         string    // The sender's public key, in base58.
	SenderDestination string    // The sender's name in this node's config.
	Time              time.Time // When it was sent, by the sender's clock.
	WantsReply        bool      // If not, the host drops the reply.
}

// Text returns the payload, or an error if it is not UTF-8.
func (m Message) Text() (string, error) {
	if !utf8.Valid(m.Payload) {
		return "", errors.New("the payload is not UTF-8 text")
	}
	return string(m.Payload), nil
}

// A Reply answers an accepted message. The zero Reply is a success with no output.
type Reply struct {
	Status int // From 0 to 255, and 0 for success, as with an exit status.
	Output []byte
}

// NewReply makes a Reply of text or bytes.
func NewReply[T ~string | ~[]byte](status int, output T) Reply {
	return Reply{status, []byte(output)}
}

// A Verdict is what a policy decides about a message. The zero Verdict skips it.
type Verdict struct {
	kind   uint32 // The case's number in the WIT.
	reason string
}

// Skip leaves the message to the next policy. From a guard, it stops the message.
func Skip() Verdict { return Verdict{} }

// Accept takes the message.
func Accept() Verdict { return Verdict{kind: 1} }

// Refuse lets nobody on this node act on the message. The sender gets the status -2 and the reason.
func Refuse(reason string) Verdict { return Verdict{2, reason} }

var registered struct {
	checkSettings func() error
	matches       func(Message) (Verdict, error)
	handle        func(Message) (Reply, error)
}

// Handle registers the function that acts on an accepted message. Text and bytes get the status 0.
func Handle[T string | []byte | Reply](handle func(Message) (T, error)) {
	once("Handle", registered.handle != nil)
	registered.handle = func(message Message) (Reply, error) {
		result, err := handle(message)
		switch output := any(result).(type) {
		case string:
			return NewReply(0, output), err
		case []byte:
			return NewReply(0, output), err
		}
		return any(result).(Reply), err
	}
}

// Matches registers the function that decides about a message: true accepts it, and false skips it.
// With none, the policy accepts every message with one of its manifest's verbs.
func Matches[T bool | Verdict](matches func(Message) (T, error)) {
	once("Matches", registered.matches != nil)
	registered.matches = func(message Message) (Verdict, error) {
		result, err := matches(message)
		switch any(result) {
		case true:
			return Accept(), err
		case false:
			return Skip(), err
		}
		return any(result).(Verdict), err
	}
}

// CheckSettings registers a function that runs once at load, with no grants.
// Its error stops the start, or fails the reload.
func CheckSettings(check func() error) {
	once("CheckSettings", registered.checkSettings != nil)
	registered.checkSettings = func() error { return check() }
}

// A function that replaced another, or came too late, would leave a guard ignored.
func once(name string, isTaken bool) {
	if isTaken || hasStarted {
		panic("call remaphore." + name + " only once, from main")
	}
}

var hasStarted bool
