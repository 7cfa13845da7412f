package host

import "unsafe"

//go:wasmimport remaphore:policy/types@1.0.0 [method]message.sender-key
func MessageSenderKey(message uint32, result *Result)

//go:wasmimport remaphore:policy/types@1.0.0 [method]message.sender-destination
func MessageSenderDestination(message uint32, result *Result)

//go:wasmimport remaphore:policy/types@1.0.0 [method]message.pattern
func MessagePattern(message uint32, result *Result)

//go:wasmimport remaphore:policy/types@1.0.0 [method]message.verb
func MessageVerb(message uint32, result *Result)

//go:wasmimport remaphore:policy/types@1.0.0 [method]message.id
func MessageID(message uint32, result *Result)

//go:wasmimport remaphore:policy/types@1.0.0 [method]message.payload
func MessagePayload(message uint32, result *Result)

//go:wasmimport remaphore:policy/types@1.0.0 [method]message.time-ns
func MessageTime(message uint32) uint64

//go:wasmimport remaphore:policy/types@1.0.0 [method]message.wants-reply
func MessageWantsReply(message uint32) bool

//go:wasmimport remaphore:policy/types@1.0.0 [resource-drop]message
func DropMessage(message uint32)

//go:wasmimport remaphore:policy/settings@1.0.0 json
func Settings(result *Result)

//go:wasmimport remaphore:policy/node@1.0.0 destination
func NodeDestination(result *Result)

//go:wasmimport remaphore:policy/node@1.0.0 hostname
func NodeHostname(result *Result)

//go:wasmimport remaphore:policy/node@1.0.0 os
func NodeOS(result *Result)

//go:wasmimport remaphore:policy/node@1.0.0 kernel
func NodeKernel(result *Result)

//go:wasmimport remaphore:policy/node@1.0.0 load
func NodeLoad(result *Result)

//go:wasmimport remaphore:policy/node@1.0.0 memory
func NodeMemory(result *Result)

//go:wasmimport remaphore:policy/node@1.0.0 uptime-seconds
func NodeUptime() uint64

//go:wasmimport remaphore:policy/log@1.0.0 write
func Log(level uint32, line string)

//go:wasmimport remaphore:policy/state@1.0.0 get
func StateGet(key string, result *Result)

//go:wasmimport remaphore:policy/state@1.0.0 set
func StateSet(key, value string, expires bool, ms uint64, result *Result)

//go:wasmimport remaphore:policy/state@1.0.0 delete
func StateDelete(key string, result *Result)

//go:wasmimport remaphore:policy/state@1.0.0 compare-and-swap
func StateSwap(key string, hasOld bool, old string, hasNew bool, new string, expires bool, ms uint64, result *Result)

//go:wasmimport remaphore:policy/state@1.0.0 keys
func StateKeys(prefix string, result *Result)

//go:wasmimport remaphore:policy/commands@1.0.0 run
func Run(name string, slots unsafe.Pointer, count uint32, result *Result)

//go:wasmimport remaphore:policy/messages@1.0.0 send
func Send(pattern, verb string, hasID bool, id, payload string, result *Result)
