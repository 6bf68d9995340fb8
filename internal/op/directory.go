package op

// DirectoryIndex is what a client remembers of the directory, so that it need not read all of it
// for each name. It is in the process's own memory, and package catalog alone uses it.
type DirectoryIndex struct {
	// Listings has each cell as it was last read, less its flags. It has every container
	// that was there when the count of creations was Created.
	Listings []uint64
	Created  uint64
	// First and Next chain the cells whose names have one hash. Each is a cell's index plus 1, or 0.
	First map[uint16]uint16
	Next  []uint16
	// Newest is the last cell that was seen to be filled.
	Newest int
	// Free is where the search for a free cell goes on, and Searches how many have gone on since it last began again.
	Free, Searches int
}
