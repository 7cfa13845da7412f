//go:build wasip1

package host

import "unsafe"

// The host asks for memory in the middle of an import, where a call to another import traps. Go's allocator and
// scheduler read the clock, and the WASI adapter asks before they even exist. So this memory comes from below
// Go's heap, by code that cannot grow its stack, be preempted or start a collection.

//go:linkname sbrk runtime.sbrk
func sbrk(size uintptr) unsafe.Pointer

//go:linkname systemstack runtime.systemstack
func systemstack(run func())

// The argument and the result of extend, which as a closure would need the heap.
var wanted, granted uintptr

func extend() { granted = uintptr(sbrk(wanted)) }

// reserve takes whole pages that Go will never use.
//
//go:nosplit
func reserve(size uintptr) uintptr {
	wanted = size
	systemstack(extend)
	if granted == 0 {
		panic("out of memory")
	}
	return granted
}

// The adapter asks twice, for its stack and its state, and keeps both.
//
//go:wasmexport cabi_realloc_adapter
//go:nosplit
func allocateForAdapter(_, _, _, size uint32) uint32 {
	return uint32(reserve(uintptr(size)))
}

// The host knows each size beforehand, since both sides use UTF-8, so it never resizes.
//
//go:wasmexport cabi_realloc
//go:nosplit
func allocate(_, _, align, size uint32) uint32 {
	at := (arena.used + uintptr(align) - 1) &^ (uintptr(align) - 1)
	if arena.size == 0 || at+uintptr(size) > arena.size {
		// The old block cannot be given back. Doubling keeps all old ones together smaller than the new one.
		arena.size = max(2*arena.size, uintptr(size), 64<<10)
		arena.start, at = reserve(arena.size), 0
	}
	arena.used = at + uintptr(size)
	return uint32(arena.start + at)
}
