//! The two builds of ISA-L that the kernel is compared with.

use std::ffi::c_int;

use erasure_isa_l_sys as sys;
use libloading::Library;

type InitTables = unsafe extern "C" fn(c_int, c_int, *mut u8, *mut u8);
type EncodeData = unsafe extern "C" fn(c_int, c_int, c_int, *mut u8, *mut *mut u8, *mut *mut u8);

#[derive(Clone, Copy)]
pub struct Isal {
    pub name: &'static str,
    init_tables: InitTables,
    encode_data: EncodeData,
}

/// Computes the chunks of some nodes from those of others.
pub struct Coder {
    isal: Isal,
    shape: (usize, usize),
    tables: Vec<u8>,
}

impl Isal {
    pub fn vendored() -> Self {
        Self {
            name: "ISA-L 2.32, free to choose its instructions",
            init_tables: sys::ec_init_tables,
            encode_data: sys::ec_encode_data,
        }
    }

    pub fn system_avx2() -> Result<Self, libloading::Error> {
        // SAFETY: the library runs nothing when loaded, and is never unloaded. The signatures are
        // those of its erasure_code.h.
        unsafe {
            let library = Box::leak(Box::new(Library::new("libisal.so.2")?));
            // From 2.31 on, `ec_init_tables` may write tables that only the GFNI code can read.
            let init_tables = library.get(b"ec_init_tables_base");
            Ok(Self {
                name: "the system's ISA-L, held to AVX2",
                init_tables: *init_tables.or_else(|_| library.get(b"ec_init_tables"))?,
                encode_data: *library.get(b"ec_encode_data_avx2")?,
            })
        }
    }

    /// Works on ISA-L's systematic Cauchy code with `nodes` nodes.
    pub fn coder(self, nodes: usize, known: &[usize], wanted: &[usize]) -> Coder {
        let data = known.len();
        let mut generator = vec![0; nodes * data];
        let mut inverse = vec![0; data * data];
        let mut tables = vec![0; 32 * data * wanted.len()];
        // SAFETY: every matrix has the size that erasure_code.h asks for.
        unsafe {
            let k = data as c_int;
            sys::gf_gen_cauchy1_matrix(generator.as_mut_ptr(), nodes as c_int, k);
            let row = |&node: &usize| &generator[node * data..][..data];
            let mut square: Vec<u8> = known.iter().flat_map(row).copied().collect();
            assert_eq!(
                sys::gf_invert_matrix(square.as_mut_ptr(), inverse.as_mut_ptr(), k),
                0
            );
            let mut weights = Vec::new();
            for row in wanted.iter().map(row) {
                let term = |i: usize, column| sys::gf_mul(row[i], inverse[i * data + column]);
                weights.extend(
                    (0..data).map(|column| (0..data).fold(0, |sum, i| sum ^ term(i, column))),
                );
            }
            (self.init_tables)(
                k,
                wanted.len() as c_int,
                weights.as_mut_ptr(),
                tables.as_mut_ptr(),
            );
        }
        Coder {
            isal: self,
            shape: (data, wanted.len()),
            tables,
        }
    }
}

impl Coder {
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let len = outputs[0].len();
        assert_eq!((inputs.len(), outputs.len()), self.shape);
        let mut sources = [std::ptr::null_mut(); 16];
        let mut targets = [std::ptr::null_mut(); 16];
        for (index, input) in inputs.iter().enumerate() {
            sources[index] = input[..len].as_ptr().cast_mut();
        }
        for (index, output) in outputs.iter_mut().enumerate() {
            targets[index] = output[..len].as_mut_ptr();
        }
        // SAFETY: all buffers have `len` bytes, the tables were made for this many of them, and
        // ISA-L writes only to the targets.
        unsafe {
            (self.isal.encode_data)(
                len as c_int,
                inputs.len() as c_int,
                outputs.len() as c_int,
                self.tables.as_ptr().cast_mut(),
                sources.as_mut_ptr(),
                targets.as_mut_ptr(),
            );
        }
    }
}
