// Lists the largest entries of the granted folder that the payload names, in bytes.
package main

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sort"

	"remaphore"
)

const shown = 10

type usage struct {
	name  string
	bytes int64
}

// size sums the files at and under path. It follows no symlink.
func size(path string) (total int64, err error) {
	err = filepath.Walk(path, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			total += info.Size()
		}
		// On a live system, files go while they are counted.
		if os.IsNotExist(err) {
			return nil
		}
		return err
	})
	return total, err
}

func report(folder string) ([]byte, error) {
	entries, err := os.ReadDir(folder)
	if err != nil {
		return nil, err
	}
	var usages []usage
	var total int64
	for _, entry := range entries {
		bytes, err := size(filepath.Join(folder, entry.Name()))
		if err != nil {
			return nil, err
		}
		usages = append(usages, usage{entry.Name(), bytes})
		total += bytes
	}
	sort.SliceStable(usages, func(a, b int) bool { return usages[a].bytes > usages[b].bytes })
	var lines []byte
	for _, usage := range usages[:min(shown, len(usages))] {
		lines = fmt.Appendln(lines, usage.bytes, usage.name)
	}
	return fmt.Append(lines, total, " in all"), nil
}

func matches(message remaphore.Message) (remaphore.Verdict, error) {
	if !filepath.IsAbs(string(message.Payload)) {
		return remaphore.Refuse("send the absolute path of a folder"), nil
	}
	return remaphore.Accept(), nil
}

func handle(message remaphore.Message) (remaphore.Reply, error) {
	lines, err := report(string(message.Payload))
	if err != nil {
		return remaphore.NewReply(1, err.Error()), nil
	}
	return remaphore.NewReply(0, lines), nil
}

func main() {
	remaphore.Matches(matches)
	remaphore.Handle(handle)
}
