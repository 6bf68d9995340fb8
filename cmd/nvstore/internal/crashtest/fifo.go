package crashtest

func init() {
	workloads["fifo"] = endsOf("fifo")
	containers["fifo"] = func(w *worker, name string) (container, error) {
		f, err := w.store.FIFO(name)
		if err != nil {
			return container{}, err
		}
		f, p := f.As(w.client), w.place(name)
		return container{sources: []endpoint{{f.Front(), p.at(front)}}, targets: []endpoint{{f.Back(), p.at(back)}}, length: f.Len}, nil
	}
}
