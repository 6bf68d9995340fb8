// Package catalog is the heap's directory of containers: it finds one by its name.
//
// The directory is a row of cells, each 0 or a listing, which points to a
// container's [Entry]: its name, kind and settings, and the roots of its parts.
// Creating, dropping and freeing a container are each one round, so none takes a
// lock. Drop only marks the listing; Reap frees the blocks once no operation is
// inside the container. A load adds many containers at once.
//
// Read directory.go first. Index.go makes finding a name take constant time.
package catalog
