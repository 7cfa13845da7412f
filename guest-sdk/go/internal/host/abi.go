// Package host calls the WIT's imports, by the component model's canonical ABI.
package host

import (
	"errors"
	"strings"
	"unicode/utf8"
	"unsafe"
)

// Where the host puts the strings and lists that it returns.
var arena struct {
	start, size, used uintptr
	// Calls whose results are not copied out yet. A copy may switch to another goroutine.
	calls int
}

// Call runs a function that calls an import and copies out its result.
func Call[T any](call func(*Result) T) T {
	arena.calls++
	value := call(new(Result))
	if arena.calls--; arena.calls == 0 {
		arena.used = 0
	}
	return value
}

// Try is Call for an import that may give the WIT's error. If it does not, read gets its result.
func Try[T any](call func(*Result), read func(*Result) T, errorAt uint32) (value T, err error) {
	err = Call(func(result *Result) error {
		if call(result); result.U8(0) != 0 {
			return &hostError{result.U8(errorAt), result.Text(errorAt + 4)}
		}
		value = read(result)
		return nil
	})
	return value, err
}

// Do is Try for an import with no value.
func Do(call func(*Result)) error {
	_, err := Try(call, func(*Result) bool { return true }, 4)
	return err
}

// Text calls an import that returns a string.
func Text(call func(*Result)) string {
	return Call(func(result *Result) string { call(result); return result.Text(0) })
}

// A Result has room for what any import returns. Its methods take offsets in bytes.
type Result [8]uint64

func (r *Result) at(offset uint32) unsafe.Pointer { return unsafe.Add(unsafe.Pointer(r), offset) }
func (r *Result) U8(offset uint32) uint8          { return *(*uint8)(r.at(offset)) }
func (r *Result) U32(offset uint32) uint32        { return *(*uint32)(r.at(offset)) }
func (r *Result) U64(offset uint32) uint64        { return *(*uint64)(r.at(offset)) }
func (r *Result) Text(offset uint32) string       { return string(r.View(offset)) }

// Bytes is never nil.
func (r *Result) Bytes(offset uint32) []byte { return append([]byte{}, r.View(offset)...) }

// View is valid only within Call.
func (r *Result) View(offset uint32) []byte {
	return unsafe.Slice((*byte)(unsafe.Add(nil, r.U32(offset))), r.U32(offset+4))
}

// Texts reads a list whose items are each `width` strings.
func (r *Result) Texts(offset, width uint32) []string {
	spans := unsafe.Slice((*[2]uint32)(unsafe.Add(nil, r.U32(offset))), r.U32(offset+4)*width)
	texts := make([]string, len(spans))
	for i, span := range spans {
		texts[i] = string(unsafe.Slice((*byte)(unsafe.Add(nil, span[0])), span[1]))
	}
	return texts
}

// Address is for bytes on the heap, which never move. The caller keeps them alive.
func Address(bytes []byte) uint32 {
	return uint32(uintptr(unsafe.Pointer(unsafe.SliceData(bytes))))
}

// List passes bytes as a string, which go:wasmimport turns into an address and a length.
func List(bytes []byte) string { return unsafe.String(unsafe.SliceData(bytes), len(bytes)) }

// Mend makes text valid for the host, which traps on a string that is not UTF-8.
func Mend(text string) string { return strings.ToValidUTF8(text, "\uFFFD") }

// CheckText is for text whose meaning Mend would change.
func CheckText(field, text string) error {
	if !utf8.ValidString(text) {
		return Invalid(field + " is not UTF-8 text")
	}
	return nil
}

var (
	ErrDenied  = errors.New("denied")
	ErrInvalid = errors.New("invalid")
	ErrLimit   = errors.New("limit reached")
)

type hostError struct {
	kind uint8 // The case's number in the WIT.
	text string
}

func Denied(text string) error  { return &hostError{0, text} }
func Invalid(text string) error { return &hostError{1, text} }

func (e *hostError) Error() string { return e.text }

func (e *hostError) Is(target error) bool {
	return e.kind < 3 && target == [...]error{ErrDenied, ErrInvalid, ErrLimit}[e.kind]
}
