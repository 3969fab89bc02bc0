version: v2
lint:
  use:
    - STANDARD
    - COMMENTS
  except:
    # Google's API guidelines have the standard methods return the resource itself.
    - RPC_REQUEST_RESPONSE_UNIQUE
    - RPC_RESPONSE_STANDARD_NAME
# `make lint` compares with the latest release. When a version is released, run:
#     buf build proto --exclude-source-info -o proto/release.binpb
breaking:
  use:
    - FILE
  # release.binpb has none of these options, and none of them changes what is sent. Remove the
  # exceptions when it is next built.
  except:
    - FILE_SAME_GO_PACKAGE
    - FILE_SAME_JAVA_MULTIPLE_FILES
    - FILE_SAME_JAVA_OUTER_CLASSNAME
    - FILE_SAME_JAVA_PACKAGE
