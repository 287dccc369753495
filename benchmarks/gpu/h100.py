"""Compile for an H100 with XLA's own CUDA compiler, which needs no GPU. Nothing is run."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies

# The card as XLA describes it. The figures are those of NVIDIA's H100 SXM.
TARGET = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 7 }
runtime_version { major: 13 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  device_memory_size: 84929347584
  memory_bandwidth: 3352320000000
  l2_cache_size: 52428800
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""


@functools.cache
def _card() -> jax.sharding.Sharding:
    jax.devices()  # This loads the plugin.
    topology = topologies.get_topology_desc("h100", "cuda", target_config=TARGET, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compiled(function: Callable[..., Any], *arrays: Any) -> jax.stages.Compiled:
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_card()), arrays)
    # Autotuning would run the kernels.
    return jax.jit(function).lower(*types).compile({"xla_gpu_autotune_level": 0})
