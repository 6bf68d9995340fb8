package crashtest

import "github.com/nvstore/nvstore"

// ringCapacity is small, so that the ring is often full and soon wraps.
const ringCapacity = 16

func init() {
	workloads["ring"] = endsOf("ring")
	containers["ring"] = func(w *worker, name string) (container, error) {
		r, err := w.store.Ring(name, ringCapacity)
		if err != nil {
			return container{}, err
		}
		v := twoEnded(w.place(name), r.As(w.client))
		v.refusal = nvstore.ErrFull
		return v, nil
	}
}
