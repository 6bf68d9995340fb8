package crashtest

// A sorted map is a dictionary, and by its two ends a priority queue whose priorities are distinct.
func init() {
	workloads["sorted"] = func(w *worker) (workload, error) {
		s, err := w.store.Sorted("sorted.keys")
		if err != nil {
			return nil, err
		}
		byKey := keyed{s.As(w.client), w.place(s.Name())}
		byEnds, err := endsOf("sorted")(w)
		return combined{byKey, byEnds}, err
	}
	containers["sorted"] = func(w *worker, name string) (container, error) {
		s, err := w.store.Sorted(name)
		if err != nil {
			return container{}, err
		}
		s, p := s.As(w.client), w.place(name)
		v := twoEnded(p, s)
		v.targets = make([]endpoint, ranks)
		for rank := range uint8(ranks) {
			v.targets[rank] = endpoint{s.Key([]byte{rank}), p.at(anywhere).ranked(rank)}
		}
		return v, nil
	}
}
