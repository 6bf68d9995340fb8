//go:build !amd64

package crc

const shortLimit = 0

func short([]byte) uint32 { return 0 }
