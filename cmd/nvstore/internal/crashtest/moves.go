package crashtest

import (
	"maps"
	"slices"
)

// The moves workload has a container of every kind. Moves in all directions race
// each other, and plain pushes and pops.
func init() {
	workloads["moves"] = func(w *worker) (workload, error) {
		var all endsWorkload
		for _, kind := range slices.Sorted(maps.Keys(containers)) {
			v, err := containers[kind](w, "moves."+kind)
			if err != nil {
				return nil, err
			}
			all = append(all, v)
		}
		return all, nil
	}
}
