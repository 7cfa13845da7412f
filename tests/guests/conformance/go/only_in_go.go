package main

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"runtime/debug"
	"strconv"
	"strings"
	"time"

	"remaphore"
	"remaphore/commands"
	"remaphore/log"
	"remaphore/settings"
	"remaphore/state"
)

// onlyInGo carries out the orders of tests/languages/go.rs. They are here so that the module is compiled once.
func onlyInGo(order string, words []string) (string, error) {
	switch order {
	case "dial":
		_, err := net.Dial("tcp", words[0])
		return "", err
	case "exec":
		return "", exec.Command("true").Run()
	case "binary-key":
		return "", state.Set("\xff", "", 0)
	case "binary-slot":
		_, err := commands.Run("say", map[string]string{"word": "\xff"})
		return "", err
	case "binary-error":
		log.Info("\xff")
		return "", errors.New("a\xffb")
	case "is-denied":
		_, err := commands.Run("absent", nil)
		return fmt.Sprint(errors.Is(err, remaphore.ErrDenied), errors.Is(err, remaphore.ErrLimit)), nil
	case "register-late":
		remaphore.Matches(matches)
		return "", nil
	case "panic-aside":
		go func() { panic("aside") }() // ASIDE
		time.Sleep(time.Minute)
	case "typed-settings":
		return "", errors.Join(settings.Decode(&struct{ Port uint8 }{}), settings.Decode(&struct{}{}))
	case "impatient":
		return show((&http.Client{Timeout: 200 * time.Millisecond}).Get(words[0]))
	case "own-transport":
		return show((&http.Client{Transport: http.DefaultTransport.(*http.Transport).Clone()}).Get(words[0]))
	case "pinned":
		transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: x509.NewCertPool()}}
		return show((&http.Client{Transport: transport}).Get(words[0]))
	case "stream":
		return show(http.Post(words[0], "text/plain", io.MultiReader(strings.NewReader(words[1]))))
	case "together":
		return together(2, func(int) error { _, err := show(http.Get(words[0])); return err })
	case "churn":
		debug.SetGCPercent(1)
		return together(4, churn)
	}
	return "", errors.New("unknown order")
}

func together(count int, work func(int) error) (string, error) {
	results := make(chan error)
	for number := range count {
		go func() { results <- work(number) }()
	}
	var err error
	for range count {
		err = errors.Join(err, <-results)
	}
	return "done", err
}

// churn has the host allocate ever more, while the collector runs and goroutines switch.
func churn(number int) error {
	key := strconv.Itoa(number)
	for size := 0; size < 1<<20; size = size*3/2 + 1 {
		value := bytes.Repeat([]byte(key), size)
		_, err := state.Update(key, 0, func([]byte) ([]byte, error) { return value, nil })
		if stored, _ := state.Get(key); err != nil || stored == nil || !bytes.Equal(stored, value) {
			return fmt.Errorf("%d bytes did not come back: %v", size, err)
		}
	}
	_, err := state.Update("churns", 0, func(old []byte) (string, error) { return string(old) + "x", nil })
	return err
}
