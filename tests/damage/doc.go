// Package damage holds the tests that rot a store's files, and then require that
// nothing panics, hangs or yields a wrong value, and that repair saves what it can.
//
// A seed picks each damage. To replay one:
//
//	go test ./tests/damage -run 'TestSeededDamage/^17$' -soak -v
//
// TestCommandsOnSeededDamage does the same damages, and meets them with the nvstore command.
//
// Two more rigs work in memory. flips_test.go flips each bit of a small store in turn,
// and torn_test.go makes heaps whose pages come from different moments.
package damage
