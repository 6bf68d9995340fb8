package crashtest

func init() {
	workloads["deque"] = endsOf("deque")
	containers["deque"] = func(w *worker, name string) (container, error) {
		d, err := w.store.Deque(name)
		if err != nil {
			return container{}, err
		}
		return twoEnded(w.place(name), d.As(w.client)), nil
	}
}
