//! Prints the table of collector schemes that the library ships. `scripts/search-schemes.sh` runs it.

fn main() {
    print!("{}", mendfs::search_collectors());
}
