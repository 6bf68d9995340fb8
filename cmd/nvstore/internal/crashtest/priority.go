package crashtest

const ranks = 32

func init() {
	workloads["priority"] = endsOf("priority")
	containers["priority"] = func(w *worker, name string) (container, error) {
		q, err := w.store.Priority(name)
		if err != nil {
			return container{}, err
		}
		q, p := q.As(w.client), w.place(name)
		v := twoEnded(p, q)
		v.targets = make([]endpoint, ranks)
		for rank := range uint8(ranks) {
			v.targets[rank] = endpoint{q.At(int64(rank) - ranks/2), p.at(back).ranked(rank)}
		}
		return v, nil
	}
}
