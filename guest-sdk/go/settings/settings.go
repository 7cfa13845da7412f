// Package settings reads the manifest's [settings].
package settings

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"remaphore/internal/host"
)

// Decode fills a struct or a map, as [json.Unmarshal] does. A key that the struct lacks is an error.
func Decode[T any](into *T) error {
	decoder := json.NewDecoder(strings.NewReader(host.Text(host.Settings)))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(into)
	// Whoever reads the error wrote TOML, and has seen no JSON.
	var wrong *json.UnmarshalTypeError
	if errors.As(err, &wrong) && wrong.Field != "" {
		return fmt.Errorf("the setting %s must fit %s, and is: %s", wrong.Field, wrong.Type, wrong.Value)
	}
	if err != nil {
		if key, found := strings.CutPrefix(err.Error(), "json: unknown field "); found {
			return errors.New("unknown setting " + key)
		}
	}
	return err
}
