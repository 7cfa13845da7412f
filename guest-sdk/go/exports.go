//go:build wasip1

package remaphore

import (
	"errors"
	"strconv"
	"time"
	"unsafe"

	"remaphore/internal/host"
)

// Go calls no main in a library, which is what a component is built as.
//
//go:linkname policyMain main.main
func policyMain()

// The host reads a result after the export has returned, so it stays here, where the collector sees it.
var returned struct {
	words [4]uint32
	bytes []byte
}

// finish lays out a WIT result, which ends with the address and length of bytes.
func finish(bytes []byte, words ...uint32) unsafe.Pointer {
	returned.bytes = bytes
	at := copy(returned.words[:], words)
	returned.words[at], returned.words[at+1] = host.Address(returned.bytes), uint32(len(bytes))
	return unsafe.Pointer(&returned.words)
}

func export(call func() (unsafe.Pointer, error)) (result unsafe.Pointer) {
	fail := func(cause string) { result = finish([]byte(host.Mend(cause)), 1) }
	defer func() {
		if value := recover(); value != nil {
			fail(reportPanic(value))
		}
	}()
	if !hasStarted {
		policyMain()
		hasStarted = true
	}
	err := errors.New("main must call remaphore.Handle")
	if registered.handle != nil {
		result, err = call()
	}
	if err != nil {
		fail(err.Error())
	}
	return result
}

// An instance sees one message, so handle gets what was read for matches.
var current *Message

func read(lent uint32) Message {
	if current == nil {
		text := func(get func(uint32, *host.Result)) string {
			return host.Call(func(result *host.Result) string { get(lent, result); return result.Text(0) })
		}
		bytes := func(get func(uint32, *host.Result)) []byte {
			return host.Call(func(result *host.Result) []byte { get(lent, result); return result.Bytes(0) })
		}
		ns := host.MessageTime(lent)
		current = &Message{
			Verb:              text(host.MessageVerb),
			Payload:           bytes(host.MessagePayload),
			ID:                bytes(host.MessageID),
			Pattern:           text(host.MessagePattern),
			SenderKey:         text(host.MessageSenderKey),
			SenderDestination: text(host.MessageSenderDestination),
			Time:              time.Unix(int64(ns/1e9), int64(ns%1e9)),
			WantsReply:        host.MessageWantsReply(lent),
		}
	}
	return *current
}

//go:wasmexport remaphore:policy/handler@1.0.0#check-settings
func exportCheckSettings() unsafe.Pointer {
	return export(func() (_ unsafe.Pointer, err error) {
		if registered.checkSettings != nil {
			err = registered.checkSettings()
		}
		return finish(nil, 0), err
	})
}

//go:wasmexport remaphore:policy/handler@1.0.0#matches
func exportMatches(lent uint32) unsafe.Pointer {
	defer host.DropMessage(lent)
	return export(func() (_ unsafe.Pointer, err error) {
		verdict := Accept()
		if registered.matches != nil {
			verdict, err = registered.matches(read(lent))
		}
		return finish([]byte(host.Mend(verdict.reason)), 0, verdict.kind), err
	})
}

//go:wasmexport remaphore:policy/handler@1.0.0#handle
func exportHandle(lent uint32) unsafe.Pointer {
	defer host.DropMessage(lent)
	return export(func() (unsafe.Pointer, error) {
		reply, err := registered.handle(read(lent))
		if err == nil && (reply.Status < 0 || reply.Status > 255) {
			err = errors.New("the reply's Status must be from 0 to 255, not " + strconv.Itoa(reply.Status))
		}
		return finish(reply.Output, 0, uint32(reply.Status)), err
	})
}
