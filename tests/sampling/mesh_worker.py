"""Builds over two devices, and prints the result and this process's share of the work as JSON.

With a port and a process number it is one of two processes. With none it has two devices.
"""

import json
import sys

import jax
import jax.numpy as jnp

import jaxhyper as jh

counts = []


@jax.custom_jvp
def counted(x):
    def count(x):
        counts.append(x.size)
        return x

    return jax.pure_callback(count, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")


counted.defjvp(lambda primals, tangents: (counted(*primals), *tangents))


def integral(c, mesh):
    g, info = jh.approximate(
        lambda x, y: jnp.exp(c * counted(x * y)),
        [(0, 1), (0, 2)],
        rtol=1e-11,
        max_degree=32,
        max_rank=16,
        mesh=mesh,
    )
    return g.integrate(), info


def main():
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
    else:
        jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.make_mesh((2,), ("samples",))
    step = jax.jit(jax.value_and_grad(lambda c: integral(c, mesh), has_aux=True))
    (value, info), gradient = step(0.7)
    result = {"value": float(value), "gradient": float(gradient), "total": int(info.num_samples)}
    print(json.dumps(result | {"own": sum(counts)}))


if __name__ == "__main__":
    main()
