package crashtest

import "github.com/nvstore/nvstore"

func init() {
	containers["set"] = func(w *worker, name string) (container, error) {
		s, err := w.store.Set(name)
		if err != nil {
			return container{}, err
		}
		return ofMembers(w.place(name), s.As(w.client).Members(), s.Len), nil
	}
	workloads["set"] = func(w *worker) (workload, error) {
		s, err := w.store.Set("set")
		if err != nil {
			return nil, err
		}
		s = s.As(w.client)
		return members{place: w.place("set"), single: true, add: s.Add, remove: s.Delete, contains: s.Contains}, nil
	}
}

// ofMembers returns the ends of a container that keeps values as keys, and so refuses long ones.
func ofMembers(p place, all nvstore.End, length func() (int, error)) container {
	endpoints := []endpoint{{all, p.at(anywhere)}}
	return container{sources: endpoints, targets: endpoints, refusal: nvstore.ErrLimit, length: length}
}

// members is the workload that adds and removes the same few values again and again.
type members struct {
	place       place
	single      bool
	add, remove func(member []byte) error
	contains    func(member []byte) (bool, error)
}

const allMembers = 32

func (m members) spot(member token) spot {
	return spot{lane: lane{place: m.place, single: m.single, key: uint16(member)}}
}

func (m members) operate(w *worker) (err error) {
	member := token(1 + w.IntN(*pick(w, []int{hotKeys, allMembers})))
	value := w.value(member)
	switch {
	case w.IntN(8) == 0:
		_, err = w.look(m.spot(member), func() ([]byte, error) {
			found, err := m.contains(value)
			if err == nil && !found {
				err = nvstore.ErrNotFound
			}
			return value, err
		})
	case w.adding():
		_, err = w.do(intent{to: [2]spot{m.spot(member)}, gives: member}, func() ([]byte, error) { return nil, m.add(value) })
	default:
		_, err = m.take(w, member)
	}
	return err
}

func (m members) take(w *worker, member token) (result, error) {
	return w.do(intent{from: m.spot(member), took: member}, func() ([]byte, error) { return nil, m.remove(w.value(member)) })
}

func (m members) drain(w *worker) error {
	for member := token(1); member <= allMembers; member++ {
		if _, err := exhaust(func() (result, error) { return m.take(w, member) }); err != nil {
			return err
		}
	}
	return nil
}
