rec {
  # The JSON file of a VM, from its parts.
  mkVm =
    {
      pkgs,
      name ? "vm",
      toplevel,
      kernelPath,
      initrdPath,
      diskImagePath,
      cmdline,
      cpu ? 1,
      memoryMb ? 1024,
      networkAllowedDomains ? [ ],
    }:
    pkgs.writeText "${name}.json" (
      builtins.toJSON {
        toplevel = "${toplevel}";
        kernelPath = "${kernelPath}";
        initrdPath = "${initrdPath}";
        diskImagePath = "${diskImagePath}";
        inherit cmdline cpu memoryMb networkAllowedDomains;
      }
    );

  # The same, for what `nixosSystem` gives when the guest module is among its modules.
  mkNixosVm =
    {
      nixos,
      cpu ? 1,
      memoryMb ? 1024,
      networkAllowedDomains ? [ ],
      freeDiskMb ? 4096,
    }:
    let
      inherit (nixos) config pkgs;
      inherit (config.system) build;
      inherit (config.system.boot) loader;
      disk = import (pkgs.path + "/nixos/lib/make-disk-image.nix") {
        inherit config pkgs;
        inherit (pkgs) lib;
        # Nix stores and sends every hole of a raw file as zeros.
        format = "qcow2";
        partitionTableType = "none";
        additionalSpace = "${toString freeDiskMb}M";
        installBootLoader = false;
        copyChannel = false;
      };
    in
    mkVm {
      inherit pkgs cpu memoryMb networkAllowedDomains;
      inherit (build) toplevel;
      name = config.networking.hostName;
      kernelPath = "${build.kernel}/${loader.kernelFile}";
      initrdPath = "${build.initialRamdisk}/${loader.initrdFile}";
      diskImagePath = "${disk}/nixos.qcow2";
      cmdline = toString ([ "init=${build.toplevel}/init" ] ++ config.boot.kernelParams);
    };
}
