// Answers the verbs that policy.toml lists. `go doc -all remaphore` shows the SDK.
package main

import "remaphore"

func handle(message remaphore.Message) (string, error) {
	name, err := message.Text()
	return "Hello, " + name, err
}

func main() {
	remaphore.Handle(handle)
}
