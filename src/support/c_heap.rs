//! Keeps the C library's heap small. RocksDB allocates there, while Rust code uses mimalloc.
//!
//! glibc spreads threads over separate heaps, its *arenas*, and memory that is freed in one is of no
//! use to the others. With other C libraries these functions do nothing.

/// Allows one arena for every two cores, unless the operator has chosen a number. glibc's default
/// is eight for each core, and a block cache that many threads fill then takes several times its size.
///
/// Call this before any thread is spawned: glibc settles on its limit when threads first allocate.
#[allow(unsafe_code)]
pub fn limit_arenas() {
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
    // SAFETY: `malloc_trim` has no preconditions.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::malloc_trim(0);
    }
}
