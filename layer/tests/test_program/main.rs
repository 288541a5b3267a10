//! A plain Vulkan program that knows nothing of the layer. Each argument is a step to take.

mod gpu;

use std::{env, process, sync::Mutex, thread, time::Duration};

use gpu::Gpu;
use vkstage::emulator::{Emulator, GpuLayout};

/// As a C++ program's global engine is, it is closed after `main` has returned.
static GLOBAL: Mutex<Option<Gpu>> = Mutex::new(None);

extern "C" fn close_global() {
    GLOBAL.lock().unwrap().take().unwrap().close();
}

fn main() {
    let mut open = Vec::new();
    for step in env::args().skip(1) {
        match step.as_str() {
            "open" => open.push(Gpu::open()),
            "close" => open.pop().unwrap().close(),
            "open-global" => {
                // SAFETY: the handler is a function of this program.
                unsafe { libc::atexit(close_global) };
                *GLOBAL.lock().unwrap() = Some(Gpu::open());
            }
            // SAFETY: it ends this thread, and nothing refers to its stack.
            "end-thread" => _ = unsafe { libc::syscall(libc::SYS_exit, 0) },
            "emulate" => {
                match Emulator::new(GpuLayout::builtin("mali").unwrap()).unwrap().check_images() {
                    Ok(()) => println!("emulated"),
                    Err(error) => println!("{error}"),
                }
            }
            "exit-7" => process::exit(7),
            "abort" => process::abort(),
            // SAFETY: it only ends the process.
            "skip-exit-handlers" => unsafe { libc::_exit(0) },
            "hang" => {
                // Long enough for the layer to have saved what came before.
                thread::sleep(Duration::from_secs(1));
                println!("hanging");
                thread::sleep(Duration::from_secs(60));
            }
            // SAFETY: no device is open, so the driver has no threads. Both take the later steps.
            "fork" => unsafe {
                assert!(open.is_empty());
                libc::waitpid(libc::fork(), &mut 0, 0);
            },
            _ => {
                let gpu = open.last().unwrap();
                match step.as_str() {
                    "name" => println!("{}", gpu.name()),
                    "upload" => println!("{:x}", gpu.upload(Gpu::flush)),
                    "forget-flush" => println!("{:x}", gpu.upload(|_, _| ())),
                    "peek" => println!("{:x}", gpu.peek_at_new_memory()),
                    "leak-mebibyte" => println!("{:?}", gpu.leak(1 << 20)),
                    "usage" => println!("{}", gpu.usage_of_first_heap()),
                    "unmap-twice" => gpu.unmap_twice(),
                    "invalid-buffer" => gpu.create_buffer_with_no_usage(),
                    _ => panic!("there is no step {step}"),
                }
            }
        }
    }
}
