//! A stand-in for the Vulkan loader that breaks one call. `check.rs` builds it as a library.
//!
//! `REAL_LOADER` is the path of the loader that does the rest, and `FAULT` is `HABIT:CALL`.

use std::env;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::OnceLock;

type Pointer = *const c_void;
type LookUp = unsafe extern "system" fn(Pointer, *const c_char) -> Pointer;

const RTLD_NOW: c_int = 2;
const ERROR_DEVICE_LOST: i32 = -4;

unsafe extern "C" {
    fn dlopen(path: *const c_char, flags: c_int) -> Pointer;
    fn dlsym(library: Pointer, name: *const c_char) -> Option<LookUp>;
}

/// # Safety
/// As Vulkan has it.
#[unsafe(no_mangle)]
pub unsafe extern "system" fn vkGetInstanceProcAddr(of: Pointer, name: *const c_char) -> Pointer {
    // SAFETY: the arguments are the caller's.
    unsafe { look_up(c"vkGetInstanceProcAddr", of, name) }
}

unsafe extern "system" fn get_device_proc_addr(of: Pointer, name: *const c_char) -> Pointer {
    // SAFETY: the arguments are the caller's.
    unsafe { look_up(c"vkGetDeviceProcAddr", of, name) }
}

/// # Safety
/// `real` is one of the loader's two look-ups, and the rest are valid arguments for it.
unsafe fn look_up(real: &CStr, of: Pointer, name: *const c_char) -> Pointer {
    static FAULT: OnceLock<String> = OnceLock::new();
    let (habit, call) = FAULT.get_or_init(|| env::var("FAULT").unwrap()).split_once(':').unwrap();
    // SAFETY: by the contract, `name` is a C string.
    match (unsafe { CStr::from_ptr(name) }.to_str().unwrap(), habit) {
        ("vkGetDeviceProcAddr", _) => get_device_proc_addr as Pointer,
        (name, "skip") if name == call => skip as Pointer,
        (name, "lose") if name == call => lose as Pointer,
        (name, "hang") if name == call => hang as Pointer,
        _ => {
            let path = CString::new(env::var("REAL_LOADER").unwrap()).unwrap();
            // SAFETY: the path is the loader's, and the rest is by the contract.
            unsafe { dlsym(dlopen(path.as_ptr(), RTLD_NOW), real.as_ptr()).unwrap()(of, name) }
        }
    }
}

// In Linux's calling conventions the caller clears up the arguments, so these can ignore theirs.

extern "system" fn skip() {}

extern "system" fn lose() -> i32 {
    ERROR_DEVICE_LOST
}

extern "system" fn hang() {
    loop {
        std::thread::park();
    }
}
