// Package node gives facts about the node. They need no grant.
package node

import (
	"math"
	"time"

	"remaphore/internal/host"
)

// Destination is what this listener answers to. It is empty while the settings are checked.
func Destination() string { return host.Text(host.NodeDestination) }

// Hostname is the kernel's name for this host.
func Hostname() string { return host.Text(host.NodeHostname) }

// OS is the operating system, such as "Debian GNU/Linux 12 (bookworm)".
func OS() string { return host.Text(host.NodeOS) }

// Kernel is the kernel's release, such as "6.1.0-18-amd64".
func Kernel() string { return host.Text(host.NodeKernel) }

// Uptime is the time since the host booted, in whole seconds.
func Uptime() time.Duration { return time.Duration(host.NodeUptime()) * time.Second }

// Load gives the load averages over 1, 5 and 15 minutes.
func Load() (one, five, fifteen float64) {
	var result host.Result
	host.NodeLoad(&result)
	return math.Float64frombits(result[0]), math.Float64frombits(result[1]), math.Float64frombits(result[2])
}

// Memory gives the node's memory, and what programs could still use of it without swapping.
func Memory() (totalBytes, availableBytes uint64) {
	var result host.Result
	host.NodeMemory(&result)
	return result[0], result[1]
}
