// Package state holds the policy's own keys and values, which outlast a message. It needs the grant `state`.
//
// A change takes effect at once, and stays if the policy later fails. A key has at most 1 KiB, a value 1 MiB,
// and a policy 10,000 keys and 16 MiB. A key expires after its ttl, or never if that is 0.
package state

import (
	"cmp"
	"time"

	"remaphore/internal/host"
)

// Get returns nil if the key is absent or has expired. An empty value is not nil.
func Get(key string) ([]byte, error) {
	if err := host.CheckText("the key", key); err != nil {
		return nil, err
	}
	return host.Try(func(result *host.Result) { host.StateGet(key, result) }, func(result *host.Result) []byte {
		if result.U8(4) == 0 {
			return nil
		}
		return result.Bytes(8)
	}, 4)
}

// Set replaces the key's value and its expiry.
func Set[T ~string | ~[]byte](key string, value T, ttl time.Duration) error {
	ms, err := milliseconds(ttl)
	if err := cmp.Or(err, host.CheckText("the key", key)); err != nil {
		return err
	}
	return host.Do(func(result *host.Result) { host.StateSet(key, string(value), ms > 0, ms, result) })
}

// Delete removes the key. An absent key is no error.
func Delete(key string) error {
	if err := host.CheckText("the key", key); err != nil {
		return err
	}
	return host.Do(func(result *host.Result) { host.StateDelete(key, result) })
}

// CompareAndSwap atomically puts value in place if the key now holds expected, and says whether it did.
// On either side, nil stands for an absent key.
func CompareAndSwap(key string, expected, value []byte, ttl time.Duration) (bool, error) {
	ms, err := milliseconds(ttl)
	if err := cmp.Or(err, host.CheckText("the key", key)); err != nil {
		return false, err
	}
	return host.Try(func(result *host.Result) {
		host.StateSwap(key, expected != nil, host.List(expected), value != nil, host.List(value), ms > 0, ms, result)
	}, func(result *host.Result) bool { return result.U8(4) != 0 }, 4)
}

// Update atomically replaces the key's value with what change makes of it, and returns the new value.
// If another instance changes the key meanwhile, change is called again. If it fails, nothing changes.
func Update[T ~string | ~[]byte](key string, ttl time.Duration, change func(old []byte) (T, error)) (T, error) {
	var none T
	for {
		old, err := Get(key)
		if err != nil {
			return none, err
		}
		// A copy, since change may write to it.
		value, err := change(append(old[:0:0], old...))
		if err != nil {
			return none, err
		}
		swapped, err := CompareAndSwap(key, old, append([]byte{}, value...), ttl)
		if err != nil {
			return none, err
		}
		if swapped {
			return value, nil
		}
	}
}

// Keys returns the keys that begin with prefix, in order.
func Keys(prefix string) ([]string, error) {
	if err := host.CheckText("the prefix", prefix); err != nil {
		return nil, err
	}
	return host.Try(func(result *host.Result) { host.StateKeys(prefix, result) },
		func(result *host.Result) []string { return result.Texts(4, 1) }, 4)
}

// milliseconds rounds up, so that a key never expires early.
func milliseconds(ttl time.Duration) (uint64, error) {
	if ttl < 0 {
		return 0, host.Invalid("the ttl is negative: " + ttl.String())
	}
	return (uint64(ttl) + 999_999) / 1_000_000, nil
}
