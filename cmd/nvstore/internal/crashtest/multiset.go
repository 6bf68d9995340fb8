package crashtest

func init() {
	containers["multiset"] = func(w *worker, name string) (container, error) {
		m, err := w.store.Multiset(name)
		if err != nil {
			return container{}, err
		}
		return ofMembers(w.place(name), m.As(w.client).Members(), func() (total int, _ error) {
			for counted, err := range m.All() {
				if err != nil {
					return 0, err
				}
				total += int(counted.Count)
			}
			return total, nil
		}), nil
	}
	workloads["multiset"] = func(w *worker) (workload, error) {
		m, err := w.store.Multiset("multiset")
		if err != nil {
			return nil, err
		}
		m = m.As(w.client)
		once := func(change func([]byte, uint64) (uint64, error)) func([]byte) error {
			return func(member []byte) error {
				_, err := change(member, 1)
				return err
			}
		}
		return members{place: w.place(m.Name()), add: once(m.Add), remove: once(m.Remove), contains: func(member []byte) (bool, error) {
			count, err := m.Count(member)
			return count > 0, err
		}}, nil
	}
}
