package crashtest

func init() {
	workloads["stack"] = endsOf("stack")
	containers["stack"] = func(w *worker, name string) (container, error) {
		s, err := w.store.Stack(name)
		if err != nil {
			return container{}, err
		}
		top := []endpoint{{s.As(w.client).Top(), w.place(name).at(front)}}
		return container{sources: top, targets: top, length: s.Len}, nil
	}
}
