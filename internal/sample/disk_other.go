//go:build !linux && !darwin

package sample

func freeDisk(string) int64 { return -1 }
