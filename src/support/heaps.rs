//! Keeps the process's two heaps small, and their upkeep off the threads that leases need. RocksDB
//! allocates with the C library, while Rust code uses mimalloc.
//!
//! glibc spreads threads over separate heaps, its *arenas*, and memory that is freed in one is of no
//! use to the others. With other C libraries, the calls to glibc here are left out.

use std::ffi::c_long;
use std::time::Duration;

use libmimalloc_sys::{mi_collect, mi_option_set_default, mi_option_t};

/// How often [`trim`] must be called.
pub const TRIM_INTERVAL: Duration = Duration::from_secs(10);
/// mimalloc's `mi_option_purge_delay`, in milliseconds. The crate has no name for it.
const PURGE_DELAY: mi_option_t = 15;

/// Call this before any thread is spawned.
pub fn configure() {
    limit_arenas();
    postpone_purging();
}

/// By default, mimalloc gives all free memory back to the system once a second, on whichever thread next
/// frees a page. That can take tens of milliseconds, and a thread that holds the replica's lock meanwhile
/// costs the node its lease. With a longer delay, [`trim`] purges first, on a thread that holds no lock.
#[allow(unsafe_code)]
fn postpone_purging() {
    // SAFETY: it only sets a number, and there is no other thread to read it meanwhile.
    unsafe { mi_option_set_default(PURGE_DELAY, 6 * TRIM_INTERVAL.as_millis() as c_long) };
}

/// Allows one arena for every two cores, unless the operator has chosen a number. glibc's default
/// is eight for each core, and a block cache that many threads fill then takes several times its size.
/// glibc settles on its limit when threads first allocate.
#[allow(unsafe_code)]
fn limit_arenas() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if std::env::var_os("MALLOC_ARENA_MAX").is_none_or(|value| value.is_empty()) {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let arenas = (cores / 2).max(1).try_into().unwrap_or(libc::c_int::MAX);
        // SAFETY: `mallopt` only sets a number, and there is no other thread to read it meanwhile.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, arenas) };
    }
}

/// Gives free memory back to the system. Each arena would otherwise stay at the largest size that it
/// ever had. This blocks while it goes through the arenas.
#[allow(unsafe_code)]
pub fn trim() {
    // SAFETY: `mi_collect` has no preconditions.
    unsafe { mi_collect(true) };
    // SAFETY: `malloc_trim` has no preconditions.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::malloc_trim(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Another release of mimalloc could number its options differently.
    #[test]
    #[allow(unsafe_code)]
    fn the_option_is_the_one_that_defaults_to_a_second() {
        // SAFETY: it only reads a number.
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(PURGE_DELAY) }, 1000);
    }
}
