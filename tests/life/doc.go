// Package life is a day in the life of one store, on Linux, and has only tests. Producers, pools,
// schedules, SQS clients, the dashboard, snapshots and changes of settings run as real processes,
// through the public API and the command, under kills, stalls, power cuts and a disk that fills.
// Every job is accounted for against a record outside the store, and memory, descriptors and disk
// must level off. It needs root, to mount a filesystem of its own, and runs only when asked:
//
//	go test ./tests/life -v -timeout 0 -duration 30m
//	go test ./tests/life -v -timeout 0 -mutants        plant bugs, and see each caught
//
// Start with day_test.go. The promises are in ledger_test.go and gauges_test.go.
package life
