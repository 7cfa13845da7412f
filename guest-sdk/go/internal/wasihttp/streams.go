//go:build wasip1

package wasihttp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"time"

	"remaphore/internal/host"
)

// wait takes over a pollable. While the host polls, no goroutine or timer runs, so it polls in short turns.
func wait(ctx context.Context, pollable uint32) error {
	defer dropPollable(pollable)
	for ctx.Err() == nil && !isReady(pollable) {
		timer := subscribeTimer(uint64(2 * time.Millisecond))
		host.Call(func(result *host.Result) bool { poll(&[2]uint32{pollable, timer}, 2, result); return true })
		dropPollable(timer)
		runtime.Gosched()
	}
	return ctx.Err()
}

var errStopped = errors.New("the request's body is no longer read")

// upload checks the length, if one is declared, because the host would only close the stream.
func upload(ctx context.Context, body uint32, from io.Reader, declared int64) error {
	stream := child(outgoingStream, body)
	defer dropOutput(stream)
	to := &uploader{ctx, stream}
	if declared <= 0 {
		_, err := io.Copy(to, from)
		return err
	}
	_, err := io.CopyN(to, from, declared)
	if err == nil {
		if extra, _ := io.CopyN(io.Discard, from, 1); extra == 0 {
			return nil
		}
	} else if err != io.EOF {
		return err
	}
	return fmt.Errorf("the request's ContentLength is %d, and its Body has another length", declared)
}

type uploader struct {
	ctx    context.Context
	stream uint32
}

func (u *uploader) Write(bytes []byte) (written int, err error) {
	var result host.Result
	for written < len(bytes) {
		if err := wait(u.ctx, subscribeOutput(u.stream)); err != nil {
			return written, err
		}
		if checkWrite(u.stream, &result); result.U8(0) != 0 {
			streamError(&result, 8)
			return written, errStopped
		}
		size := int(min(result.U64(8), uint64(len(bytes)-written)))
		if writeStream(u.stream, host.List(bytes[written:written+size]), &result); result.U8(0) != 0 {
			streamError(&result, 4)
			return written, errStopped
		}
		written += size
	}
	return written, nil
}

type download struct {
	ctx                    context.Context
	response, body, stream uint32
	// Once it is set, the handles are gone.
	err error
	// Ends a Read that waits in another goroutine. Its pollable must go before the stream does.
	interrupt context.CancelFunc
}

func (d *download) Read(into []byte) (size int, err error) {
	for d.err == nil && size == 0 && len(into) > 0 {
		ctx, cancel := context.WithCancel(d.ctx)
		d.interrupt = cancel
		err = wait(ctx, subscribeInput(d.stream))
		if err == nil {
			err = host.Call(func(result *host.Result) error {
				if readStream(d.stream, uint64(min(len(into), 64<<10)), result); result.U8(0) != 0 {
					return streamError(result, 4)
				}
				size = copy(into, result.View(4))
				return nil
			})
		}
		d.interrupt = nil
		if err == nil {
			err = ctx.Err()
		}
		if cancel(); err != nil {
			d.end(err)
		}
	}
	return size, d.err
}

func (d *download) Close() error {
	if d.interrupt != nil {
		d.interrupt()
	} else {
		d.end(http.ErrBodyReadAfterClose)
	}
	return nil
}

func (d *download) end(err error) {
	if d.err == nil {
		d.err = err
		dropInput(d.stream)
		dropIncomingBody(d.body)
		dropResponse(d.response)
	}
}
