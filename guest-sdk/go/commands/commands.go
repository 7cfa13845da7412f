// Package commands runs the programs under [grants.commands], outside the sandbox, and only during handle.
package commands

import (
	"cmp"
	"unsafe"

	"remaphore/internal/host"
)

// An Outcome is how a command ended.
type Outcome struct {
	Status      int    // Its exit status, or -1 if a signal ended it.
	Output      []byte // The first 1 MiB of its standard output and standard error together.
	OutputBytes uint64 // The size of all that it wrote.
}

// Run fills the slots of the command name, and waits for it. A status other than 0 is no error.
func Run(name string, slots map[string]string) (Outcome, error) {
	err := host.CheckText("the command's name", name)
	var texts []string
	words := 1
	for slot, value := range slots {
		err = cmp.Or(err, host.CheckText("a slot's name", slot), host.CheckText("the slot "+slot, value))
		texts = append(texts, slot, value)
		words += 5 + (len(slot)+len(value))/4
	}
	if err != nil {
		return Outcome{}, err
	}
	// The addresses and then the texts, in one block, because the collector does not follow a uint32.
	block := make([]uint32, words)
	free := unsafe.Slice((*byte)(unsafe.Pointer(&block[0])), 4*words)[8*len(texts):]
	for i, text := range texts {
		block[2*i], block[2*i+1] = host.Address(free), uint32(len(text))
		free = free[copy(free, text):]
	}
	return host.Try(func(result *host.Result) {
		host.Run(name, unsafe.Pointer(&block[0]), uint32(len(texts)/2), result)
	}, func(result *host.Result) Outcome {
		return Outcome{int(int32(result.U32(8))), result.Bytes(12), result.U64(24)}
	}, 8)
}
