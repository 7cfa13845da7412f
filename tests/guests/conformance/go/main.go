// Carries out the orders of tests/languages/conformance.rs.
package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"remaphore"
	"remaphore/commands"
	"remaphore/log"
	"remaphore/messages"
	"remaphore/node"
	"remaphore/settings"
	"remaphore/state"
)

func checkSettings() error {
	var all map[string]any
	err := settings.Decode(&all)
	if all["reject"] == true {
		return errors.New("told to reject")
	}
	return err
}

func matches(message remaphore.Message) (remaphore.Verdict, error) {
	switch order, word, _ := strings.Cut(string(message.Payload), " "); order {
	case "skip":
		return remaphore.Skip(), nil
	case "refuse":
		return remaphore.Refuse(word), nil
	case "run-in-matches":
		_, err := commands.Run("say", map[string]string{"word": "early"})
		return remaphore.Accept(), err
	}
	return remaphore.Accept(), nil
}

func handle(message remaphore.Message) (remaphore.Reply, error) {
	words := strings.Split(string(message.Payload), " ")
	switch words[0] {
	case "bytes":
		return remaphore.Reply{Output: []byte{0xff, 0, 0xfe}}, nil
	case "status":
		status, err := strconv.Atoi(words[1])
		return remaphore.NewReply(status, "text"), err
	case "nothing":
		return remaphore.Reply{}, nil
	case "run":
		outcome, err := commands.Run(words[1], map[string]string{"word": words[2]})
		return remaphore.NewReply(outcome.Status, outcome.Output), err
	}
	text, err := answer(message, words[0], words[1:])
	return remaphore.NewReply(0, text), err
}

func answer(m remaphore.Message, order string, words []string) (string, error) {
	switch order {
	case "echo":
		return words[0], nil
	case "fail":
		return "", errors.New("told to fail")
	case "crash":
		return words[7], nil // CRASH
	case "message":
		texts := strings.Join([]string{m.SenderDestination, m.SenderKey, m.Pattern, m.Verb}, " ")
		return fmt.Sprintf("%s %x %d %t", texts, m.ID, m.Time.Unix(), m.WantsReply), nil
	case "setting":
		var all map[string]string
		err := settings.Decode(&all)
		return all[words[0]], err
	case "facts":
		total, _ := node.Memory()
		return fmt.Sprintf("%s %s %s %d", node.Destination(), node.Hostname(), node.Kernel(), total), nil
	case "log":
		log.Warn(words[0])
		return "", nil
	case "print":
		_, err := fmt.Println(words[0])
		return "", err
	case "env":
		if value, found := os.LookupEnv(words[0]); found {
			return value, nil
		}
		return "unset", nil
	case "read":
		bytes, err := os.ReadFile(words[0])
		return string(bytes), err
	case "write":
		return "", os.WriteFile(words[0], []byte(words[1]), 0o666)
	case "remove":
		return "", os.Remove(words[0])
	case "list":
		entries, err := os.ReadDir(words[0])
		var names []string
		for _, entry := range entries {
			names = append(names, entry.Name())
		}
		return strings.Join(names, " "), err
	case "get":
		return show(http.Get(words[0]))
	case "post":
		request, err := http.NewRequest("POST", words[0], strings.NewReader(words[1]))
		if err != nil {
			return "", err
		}
		request.Header.Set("x-test", "yes")
		return show((&http.Client{Timeout: time.Minute}).Do(request))
	case "load":
		value, err := state.Get(words[0])
		if value == nil {
			return "none", err
		}
		return string(value), err
	case "store":
		return "", state.Set(words[0], words[1], 0)
	case "store-for":
		seconds, _ := strconv.Atoi(words[2])
		return "", state.Set(words[0], words[1], time.Duration(seconds)*time.Second)
	case "delete":
		return "", state.Delete(words[0])
	case "keys":
		keys, err := state.Keys(words[0])
		return strings.Join(keys, " "), err
	case "swap":
		swapped, err := state.CompareAndSwap(words[0], []byte(words[1]), []byte(words[2]), 0)
		return strconv.FormatBool(swapped), err
	case "send":
		return "", messages.Send(words[0], words[1], nil, words[2])
	}
	return onlyInGo(order, words)
}

func show(response *http.Response, err error) (string, error) {
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return fmt.Sprintf("%d %s", response.StatusCode, body), err
}

func main() {
	remaphore.CheckSettings(checkSettings)
	remaphore.Matches(matches)
	remaphore.Handle(handle)
}
