// Package sim is a seeded simulator, and has only tests. It runs the production
// code on a small heap in memory, switches client at any access to shared memory,
// and kills or stalls a client at any step, recovery included. Porcupine checks
// each history against a model of all the containers together, and the store's
// own checker ends each trial.
//
//	go test ./tests/sim                                a slice of everything
//	go test ./tests/sim -run 'Random/deque$' -seed 7   replay one trial
//	go test ./tests/sim -run Random -soak -timeout 0   a million crashes for each kind
//	go test ./tests/sim -run QueueCrashes -crashes N   so many for the job queue
//	go test ./tests/sim -run Mutants -mutants          plant bugs, and see each caught
//
// A step is an access to a word. Copying bytes is not one, and memory is
// sequentially consistent: the tests with real processes cover the rest.
//
// A job's whole life has a model of its own: read queue_rules_test.go first.
//
// A kind joins every suite by calling register: see kind_test.go.
package sim
